DefineConstant[side = 2];

SetFactory("OpenCASCADE");
Box(1) = {-side / 2, -side / 2, -side / 2, side, side, side};
Physical Surface("wall") = {1:6};
Physical Volume("domain") = {1};
