// About the origin, along z.
DefineConstant[radius = 1, height = 1.6];

SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, -height / 2, 0, 0, height, radius};
Physical Surface("side") = {1};
Physical Surface("top") = {2};
Physical Surface("bottom") = {3};
Physical Volume("domain") = {1};
