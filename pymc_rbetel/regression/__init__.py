"""The formula front end. It assembles the other parts, and none of them imports it."""
