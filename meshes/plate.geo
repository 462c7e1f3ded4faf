// A rectangle with a row of holes along its middle.
DefineConstant[width = 3, height = 1.6, holes = 3, radius = 0.15];

SetFactory("OpenCASCADE");
Rectangle(1) = {-width / 2, -height / 2, 0, width, height};
For k In {1:holes}
  Circle(4 + k) = {width * (k / (holes + 1) - 0.5), 0, 0, radius};
  Curve Loop(1 + k) = {4 + k};
EndFor
Plane Surface(2) = {1 : holes + 1};
Delete { Surface{1}; }
Physical Curve("outer") = {1:4};
Physical Curve("holes") = {5 : 4 + holes};
Physical Surface("domain") = {2};
