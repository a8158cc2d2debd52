sdfs-code(1)

# NAME

sdfs-code - print, verify and search for Sector-Disk erasure codes

# SYNOPSIS

*sdfs-code* *matrix*|*verify*|*search* *-n* _disks_ *-m* _parity_ [*-s* _sectors_] *-r* _rows_
*-w* _bits_|*-p* _prime_ [_options_]

# DESCRIPTION

A stripe has _rows_ rows of _disks_ sectors. A code is SD if it recovers any _parity_ whole disks
together with any _sectors_ further sectors; each such loss is a pattern. Unless *--coefficients*
is given, the code is Blaum and Plank's construction. *sdfs-code* never touches a pool.

# COMMANDS

*matrix*
	Prints the parity-check matrix, one row on each line. An entry is 0, 1 or a^k.

*verify*
	Decides whether every pattern is recoverable, also when _rows_ \* _disks_ is above the order
	of a. If not, prints one pattern that fails. Rows and disks count from 0.

*search*
	Draws random coefficients and tests each set with more and more rows, up to _rows_. A set
	that fails cannot succeed with more rows, so those tests are saved. Prints the best set, its
	rows, and the tests made and saved. Stops at the first set that reaches _rows_.

A job that would take more than a few minutes is refused before it starts; for *search* this is
judged by one candidate of full height. After a second, a job shows its progress on standard error.

# OPTIONS

*-n* _disks_
	From 2 to 1024.

*-m* _parity_
	From 1 to _disks_ - 1.

*-s* _sectors_
	2 by default. The construction takes 0, 1 or 2; coefficients and *search* take up to 64.

*-r* _rows_
	A stripe has at most 1048576 sectors.

*-w* _bits_
	Works in GF(2^_bits_), for 4, 8, 16 or 32 bits.

*-p* _prime_
	Works in the ring modulo 1 + x + ... + x^(_prime_-1), for a prime from 3 to 509.

*-a* _element_
	Builds the construction on this field element in place of 2.

*--coefficients* _A0_,_A1_,...
	_parity_ + _sectors_ invertible elements, in decimal, with bit k standing for x^k. Check k
	has Ak^c for sector c = _disks_ \* row + disk. The first _parity_ checks hold for each row and
	the others for the stripe. In the ring, *matrix* prints only powers of x.

*--tries* _count_
	How many sets *search* draws; 1000 by default.

*--seed* _number_
	The same seed gives the same search; 1 by default.

*--json*
	Prints the result of *verify* or *search* as one JSON object. *verify* gives _sd_, _patterns_
	and _counterexample_, which is null or has _disks_ and _sectors_ as [row, disk]. A count from
	2^53 up is rounded. *search* gives _rows_, _coefficients_, _tested_ and _pruned_.

*--force*
	Runs a job that would be refused as too large.

*--help*, *--version*
	Print a summary or the version.

# EXIT STATUS

*0*
	The matrix was printed, the code is SD, or the search found a code, perhaps with fewer rows
	than were asked for.

*1*
	The code is not SD, or the search found none.

*2*
	Wrong usage, a refused job, or a failure that left no answer.

# EXAMPLES

```
sdfs-code matrix -n 5 -m 1 -r 3 -w 4
sdfs-code verify -n 5 -m 2 -r 51 -w 8
sdfs-code search -n 6 -m 1 -s 3 -r 8 -w 16 --seed 7
```

# SEE ALSO

*sdfs*(1)

Mario Blaum and James S. Plank, "Construction of two SD Codes".
