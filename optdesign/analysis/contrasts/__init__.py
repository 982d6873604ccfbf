"""The multiple contrast test of dose finding, and the modelling that follows it (MCP-Mod)."""
