// The unit square, periodic in x and in y, in unstructured triangles.
h = 0.04;

Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {0, 1, 0, h};
For k In {1:4}
  Line(k) = {k, k % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Periodic Curve{2} = {-4} Translate{1, 0, 0};
Periodic Curve{3} = {-1} Translate{0, 1, 0};
