// The T of PFHub benchmark 1c: the stem [0, 20] x [0, 100] under the bar [-40, 60] x [100, 120].
h = 1.5;

x[] = {0, 20, 20, 60, 60, -40, -40, 0};
y[] = {0, 0, 100, 100, 120, 120, 100, 100};
For k In {1:8}
  Point(k) = {x[k - 1], y[k - 1], 0, h};
EndFor
For k In {1:8}
  Line(k) = {k, k % 8 + 1};
EndFor
Curve Loop(1) = {1:8};
Plane Surface(1) = {1};
