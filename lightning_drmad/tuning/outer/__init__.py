"""The outer loop: many fits, and the updates between them."""
