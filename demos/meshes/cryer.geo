// An eighth of the unit ball. Make the meshes with:
//     gmsh -3 cryer.geo
//     gmsh -3 cryer.geo -clscale 2.5 -o cryer_small.msh

// Cells are smallest at the skin, which drains first.
size = 0.036;
Point(1) = {0, 0, 0, 5 * size};
Point(2) = {1, 0, 0, size};
Point(3) = {0, 1, 0, size};
Point(4) = {0, 0, 1, size};

Line(1) = {1, 2};
Line(2) = {1, 3};
Line(3) = {1, 4};
Circle(4) = {2, 1, 3};
Circle(5) = {3, 1, 4};
Circle(6) = {4, 1, 2};

Curve Loop(1) = {1, 4, -2};
Curve Loop(2) = {2, 5, -3};
Curve Loop(3) = {3, 6, -1};
Curve Loop(4) = {4, 5, 6};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Plane Surface(3) = {3};
Surface(4) = {4} In Sphere {1};
Surface Loop(1) = {1:4};
Volume(1) = {1};

Physical Surface("planes", 1) = {1:3};
Physical Surface("skin", 2) = {4};
Physical Volume("ball", 3) = {1};
