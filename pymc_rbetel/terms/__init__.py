"""The terms that go into a model, and finding them there again."""
