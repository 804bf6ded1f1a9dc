// Two regions and two tagged edges. The .msh files beside this are Gmsh's four formats of it.
Point(1) = {0, 0, 0, 0.5};  Point(2) = {1, 0, 0, 0.5};  Point(3) = {3, 0, 0, 0.5};
Point(4) = {3, 1, 0, 0.5};  Point(5) = {1, 1, 0, 0.5};  Point(6) = {0, 1, 0, 0.5};
Point(7) = {9, 9, 0, 0.5};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 5};
Line(5) = {5, 6};  Line(6) = {6, 1};  Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6};   Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7};  Plane Surface(2) = {2};
Physical Surface("square", 1) = {1};  Physical Surface("pièce", 2) = {2};
Physical Curve("left", 3) = {6};      Physical Curve("bottom", 4) = {1, 2};
Physical Point("unused", 5) = {7};
