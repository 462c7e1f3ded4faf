"""Pictures of a result folder. They need no screen, no OpenGL and no MPI."""
