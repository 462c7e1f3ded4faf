// The paper's square, about the origin.
DefineConstant[side = 2];

SetFactory("OpenCASCADE");
Rectangle(1) = {-side / 2, -side / 2, 0, side, side};
Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
Physical Surface("domain") = {1};
