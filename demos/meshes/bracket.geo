// An L-shaped bracket. Mesh it with: gmsh -2 bracket.geo
h = 0.0625;
Point(1) = {0, 0, 0, h};      Point(2) = {0.875, 0, 0, h};
Point(3) = {1, 0, 0, h};      Point(4) = {1, 0.25, 0, h};
Point(5) = {1, 0.4, 0, h};    Point(6) = {0.875, 0.4, 0, h};
Point(7) = {0.4, 0.4, 0, h};  Point(8) = {0.4, 0.94, 0, h};
Point(9) = {0.4, 1, 0, h};    Point(10) = {0, 1, 0, h};
Point(11) = {0, 0.94, 0, h};  Point(12) = {0.875, 0.25, 0, h};
For i In {1:10}
  Line(i) = {i, i + 1};
EndFor
Line(11) = {11, 1};  Line(12) = {4, 12};  Line(13) = {12, 6};  Line(14) = {8, 11};
Curve Loop(1) = {1, 2, 3, 12, 13, 6, 7, 14, 11};  Plane Surface(1) = {1};
Curve Loop(2) = {4, 5, -13, -12};                 Plane Surface(2) = {2};
Curve Loop(3) = {8, 9, 10, -14};                  Plane Surface(3) = {3};
Physical Surface("design", 1) = {1};
Physical Surface("pads", 2) = {2, 3};
Physical Curve("clamp", 3) = {9};
Physical Curve("load", 4) = {4};
