// Hexahedra in an arch of 1 to 4 right angles. The last is a ring.
DefineConstant[quarters = 3];
Point(1) = {1, 0, 0};  Point(2) = {2, 0, 0};  Line(1) = {1, 2};  Transfinite Curve{1} = 3;
face[] = Extrude {0, 0, 1} {Curve{1}; Layers{1}; Recombine;};
Physical Surface("foot", 2) = {face[1]};
top = face[1];
For i In {1:quarters}
  made[] = Extrude {{0, 0, 1}, {0, 0, 0}, Pi / 2} {Surface{top}; Layers{3}; Recombine;};
  top = made[0];
EndFor
Physical Volume("arch", 1) = {Volume{:}};
