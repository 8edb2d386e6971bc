"""Reading and writing text, settings and tables in the forms that people save them."""
