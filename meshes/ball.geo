DefineConstant[radius = 1];

SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, radius};
Physical Surface("wall") = {1};
Physical Volume("domain") = {1};
