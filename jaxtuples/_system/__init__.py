"""What the library asks of Python, the operating system and the hardware."""
