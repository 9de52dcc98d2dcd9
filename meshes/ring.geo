// The ring between the radii 0.3 and 1, about the origin.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMax = 0.04;

Disk(1) = {0, 0, 0, 1};
Disk(2) = {0, 0, 0, 0.3};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
