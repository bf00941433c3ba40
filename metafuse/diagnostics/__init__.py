"""How far a result depends on the method and on the studies."""
