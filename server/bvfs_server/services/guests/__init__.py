"""The separate catalog that each guest's device pulls."""
