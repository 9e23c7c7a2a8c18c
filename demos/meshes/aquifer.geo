// A quarter of a site with three layers, in metres. The ground surface is z = 0 and the well is on
// the z axis. Make the mesh with: gmsh -3 aquifer.geo

width = 600;
Point(1) = {0, 0, 0, 50};
Point(2) = {width, 0, 0, 150};
Point(3) = {width, width, 0, 200};
Point(4) = {0, width, 0, 150};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

// Each extrusion gives its far face, its volume, and then its four sides.
cover[] = Extrude {0, 0, -40} { Surface{1}; Layers{1}; };
clay[] = Extrude {0, 0, -50} { Surface{cover[0]}; Layers{1}; };
sand[] = Extrude {0, 0, -60} { Surface{clay[0]}; Layers{1}; };

Physical Surface("surface", 1) = {1};
Physical Surface("base", 2) = {sand[0]};
Physical Surface("symmetry", 3) = {cover[{2, 5}], clay[{2, 5}], sand[{2, 5}]};
Physical Surface("far", 4) = {cover[{3, 4}], clay[{3, 4}], sand[{3, 4}]};
Physical Volume("cover", 5) = {cover[1]};
Physical Volume("clay", 6) = {clay[1]};
Physical Volume("aquifer", 7) = {sand[1]};
