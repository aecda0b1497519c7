// An aquifer between a lake and a river, in metres. To mesh it: gmsh -2 aquifer.geo
Point(1) = {0, 0, 0}; Point(2) = {400, 0, 0}; Point(3) = {360, 200, 0}; Point(4) = {30, 170, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Surface("ground") = {1};
Physical Curve("river") = {2};
Physical Curve("lake") = {4};
Mesh.MeshSizeMax = 60;
