"""The in-process driver, in virtual time, and the link model that both drivers use."""
