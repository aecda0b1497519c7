// An angle bracket with a hole, in millimetres. To mesh it again: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");

Point(1) = {0, 0, 0};   Point(2) = {90, 0, 0};  Point(3) = {90, 0, 10}; Point(4) = {22, 0, 10};
Point(5) = {22, 0, 22}; Point(6) = {10, 0, 22}; Point(7) = {10, 0, 45}; Point(8) = {0, 0, 45};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Circle(4) = {4, 5, 6};
Line(5) = {6, 7}; Line(6) = {7, 8}; Line(7) = {8, 1};
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};
Extrude {0, 40, 0} { Surface{1}; }
Cylinder(2) = {66, 20, -1, 0, 0, 12, 10};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

Physical Volume("body") = {3};
Physical Surface("wall") = Surface In BoundingBox{-1, -1, -1, 1, 41, 46};
Physical Surface("hole") = Surface In BoundingBox{55, 9, -1, 77, 31, 11};

Mesh.MeshSizeMin = 9;
Mesh.MeshSizeMax = 16;
Mesh.MeshSizeFromCurvature = 8;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 1;
