// An ellipse. Replace it with any Gmsh geometry; `nls-fem mesh domain.geo` shows what is read.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1.1, 0.8};
Physical Curve("wall") = {1};
Physical Surface("domain") = {1};
