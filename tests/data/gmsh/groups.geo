// Two unit squares, with groups that overlap, are reversed, lie inside, and share a name.
Point(1) = {0, 0, 0, 1};  Point(2) = {1, 0, 0, 1};  Point(3) = {2, 0, 0, 1};
Point(4) = {2, 1, 0, 1};  Point(5) = {1, 1, 0, 1};  Point(6) = {0, 1, 0, 1};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6};   Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7};  Plane Surface(2) = {2};
Physical Surface("all", 1) = {1, 2};
Physical Surface("heater", 2) = {-2};
Physical Curve("bottom", 1) = {1, -2};
Physical Curve("corner", 3) = {2, 3, 4};
Physical Curve("heater", 4) = {6};
Physical Curve("joint", 5) = {7};
