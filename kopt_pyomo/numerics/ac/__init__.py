"""The modes of classical machines about an AC power flow."""
