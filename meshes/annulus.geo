DefineConstant[outer = 1.2, inner = 0.3];

SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, outer};
Circle(2) = {0, 0, 0, inner};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Curve("outer") = {1};
Physical Curve("inner") = {2};
Physical Surface("domain") = {1};
