"""Vector fields on triangle meshes: to flows and back, and into their three parts."""
