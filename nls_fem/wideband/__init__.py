"""The second stage without dense matrices, for camera frames, open space and fine detail."""
