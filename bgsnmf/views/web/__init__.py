"""The local web page: its server, its tabs, and what their buttons do."""
