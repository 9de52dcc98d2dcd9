// The ring between the radii 0.3 and 1, with named walls.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.05;

Circle(1) = {0, 0, 0, 1};
Circle(2) = {0, 0, 0, 0.3};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Curve("outer") = {1};
Physical Curve("inner") = {2};
Physical Surface("fluid") = {1};
