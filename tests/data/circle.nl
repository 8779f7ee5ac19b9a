g3 1 1 0	# problem circle
 2 2 1 1 1	# variables, constraints, objectives, ranges, equalities
 1 1 0 0 0 0
 0 0
 2 2 2
 0 0 0 1	# networks, functions, arithmetic, flags
 0 0 0 0 0	# discrete
 4 2
 0 0
 0 0 0 0 1
S0 1 priority
1 7
S5 1 scale
0 0.5
C0
o0
o5
v0
n2
o5
v1
n2
C1
n0
V2 0 3
o2
v0
v1
O0 1
o16
o5
o0
v2
n-2
n2
d1
0 0.25
x2
0 2
1 0.5
r
4 4
0 1 3
b
2 0
1 5
k1
2
J0 2
0 0
1 0
J1 2
0 1
1 -1
G0 2
0 1
1 1
