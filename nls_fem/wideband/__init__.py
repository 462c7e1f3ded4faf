"""The second stage without dense matrices, for wide bands, by transforms or by steps on a mesh."""
