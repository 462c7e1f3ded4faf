// Two half discs, joined by straight walls.
DefineConstant[straight = 0.8, radius = 0.7];

a = straight / 2;
Point(1) = {-a, -radius, 0};
Point(2) = {a, -radius, 0};
Point(3) = {a + radius, 0, 0};
Point(4) = {a, radius, 0};
Point(5) = {-a, radius, 0};
Point(6) = {-a - radius, 0, 0};
Point(7) = {a, 0, 0};
Point(8) = {-a, 0, 0};
Line(1) = {1, 2};
Circle(2) = {2, 7, 3};
Circle(3) = {3, 7, 4};
Line(4) = {4, 5};
Circle(5) = {5, 8, 6};
Circle(6) = {6, 8, 1};
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Curve("sides") = {1, 4};
Physical Curve("caps") = {2, 3, 5, 6};
Physical Surface("domain") = {1};
