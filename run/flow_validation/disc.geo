// The disc of radius 1, with fine cells about the circle of radius 0.5.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};

Field[1] = MathEval;
Field[1].F = "Min(0.08, Max(0.008, 0.3 * Fabs(Sqrt(x^2 + y^2) - 0.5)))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
