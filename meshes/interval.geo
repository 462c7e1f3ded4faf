DefineConstant[length = 2];

Point(1) = {-length / 2, 0, 0};
Point(2) = {length / 2, 0, 0};
Line(1) = {1, 2};
Physical Point("left") = {1};
Physical Point("right") = {2};
Physical Curve("domain") = {1};
