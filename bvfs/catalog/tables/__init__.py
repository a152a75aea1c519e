"""The queries of the catalog's side tables, with one module for each subject."""
