// Half of a strip footing on clay, in metres. The ground surface is y = 0 and the axis is x = 0.
// Make the mesh with: gmsh -2 footing.geo

width = 20;
depth = 10;
half_width = 2; // of the footing

// Cells are smallest at the footing's edge, where the load jumps.
Point(1) = {0, 0, 0, 0.5};
Point(2) = {half_width, 0, 0, 0.2};
Point(3) = {width, 0, 0, 2.5};
Point(4) = {width, -depth, 0, 2.5};
Point(5) = {0, -depth, 0, 1.6};

Line(1) = {2, 1};
Line(2) = {3, 2};
Line(3) = {4, 3};
Line(4) = {5, 4};
Line(5) = {1, 5};
Curve Loop(1) = {5, 4, 3, 2, 1};
Plane Surface(1) = {1};

Physical Curve("footing", 1) = {1};
Physical Curve("surface", 2) = {2};
Physical Curve("side", 3) = {3};
Physical Curve("base", 4) = {4};
Physical Curve("axis", 5) = {5};
Physical Surface("clay", 6) = {1};
