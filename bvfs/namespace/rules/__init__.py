"""What each operation does to the rows, and when it is refused."""
