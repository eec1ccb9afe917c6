"""The local web page: its server, its tabs, what their buttons do, and which run each tab waits for."""
