"""From text and workbooks to columns with a meaning."""
