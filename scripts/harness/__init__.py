"""What the Python scripts share: assertions, child processes, peers and an HTTPS client."""
