"""The `scenes` experiment: the default method on the scenes and instruments that users have."""
