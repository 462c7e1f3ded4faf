// A round core, off the centre of a rectangular cladding.
SetFactory("OpenCASCADE");
Rectangle(1) = {-1, -0.8, 0, 2, 1.6};
Disk(2) = {0.1, 0.05, 0, 0.4};
BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}
Physical Surface("core") = {2};
Physical Surface("cladding") = {3};
