DefineConstant[radius = 1];

SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, radius};
Physical Curve("wall") = {1};
Physical Surface("domain") = {1};
