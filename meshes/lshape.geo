// The L: (-1, 1)^2 less the quadrant x > 0, y < 0. Its re-entrant corner is at the origin.
h = 0.04;

x[] = {-1, 0, 0, 1, 1, -1};
y[] = {-1, -1, 0, 0, 1, 1};
For k In {1:6}
  Point(k) = {x[k - 1], y[k - 1], 0, h};
EndFor
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
