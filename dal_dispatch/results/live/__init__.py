"""What `watch` knows of a running system, and the page on which it shows that."""
