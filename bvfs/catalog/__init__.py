"""The rows that name things and remember their past, and the queries on them."""
