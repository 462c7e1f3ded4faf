// A square about the origin, without its upper right corner.
DefineConstant[side = 2, notch = 1];

a = side / 2;
b = a - notch;
Point(1) = {-a, -a, 0};
Point(2) = {a, -a, 0};
Point(3) = {a, b, 0};
Point(4) = {b, b, 0};
Point(5) = {b, a, 0};
Point(6) = {-a, a, 0};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Curve("outer") = {1, 2, 5, 6};
Physical Curve("notch") = {3, 4};
Physical Surface("domain") = {1};
