"""What a host's model tells a block: its injections, generators and lines."""
