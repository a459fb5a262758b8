"""The sign regions and the algorithms of Krishtal and Miller."""
