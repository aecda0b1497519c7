// The source of the meshes here: gmsh -2 rod.geo, with -order 2 (not for rod-faceted), -format msh22 or msh41, and -bin.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 0.5};
Disk(2) = {0, 0, 0, 1};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("core", 1) = {1};
Physical Surface("mantle", 2) = {2};
Physical Surface("all", 3) = {1, 2};
Physical Curve("rim", 11) = CombinedBoundary{ Surface{1, 2}; };
Physical Curve("seam", 12) = Boundary{ Surface{1}; };
Mesh.MeshSizeMin = 0.3;
Mesh.MeshSizeMax = 0.55;
Mesh.MinimumCirclePoints = 11;
