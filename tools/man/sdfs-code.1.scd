sdfs-code(1)

# NAME

sdfs-code - print, verify and search for Sector-Disk erasure codes

# SYNOPSIS

*sdfs-code* *matrix*|*verify*|*search* *-n* _disks_ *-m* _parity_ [*-s* _sectors_] *-r* _rows_
*-w* _bits_|*-p* _prime_ [_options_]

# DESCRIPTION

A stripe has _rows_ rows of _disks_ sectors. A code is Sector-Disk (SD) if it recovers any
_parity_ whole disks together with any _sectors_ further sectors. Each such combination of losses is
called a pattern. Unless *--coefficients*
is given, the code is Blaum and Plank's construction. *sdfs-code* never touches a pool.

# COMMANDS

*matrix*
	Prints the parity-check matrix, one row on each line. An entry is 0, 1 or a^k.

*verify*
	Decides whether every pattern is recoverable, even when _rows_ \* _disks_ is above the order
	of a. If the code is not SD, it prints one pattern that fails. Rows and disks count from 0.

*search*
	Draws random coefficients and tests each set with more and more rows, up to _rows_. A set
	that fails cannot succeed with more rows, so those tests are skipped. The search stops at the
	first set that reaches _rows_. It prints the best set, the rows that it reached, and how many
	tests were made and skipped.

A job that would take more than a few minutes is refused before it starts. For *search*, the
estimate is the time to test one candidate with all its rows. After a second, a job shows its
progress on standard error.

# OPTIONS

*-n* _disks_
	Sets the number of disks, from 2 to 1024.

*-m* _parity_
	Sets the number of parity disks, from 1 to _disks_ - 1.

*-s* _sectors_
	Sets the number of further parity sectors, which is 2 by default. The construction allows 0, 1
	or 2. With *--coefficients* or *search*, it may be up to 64.

*-r* _rows_
	Sets the number of rows. A stripe may have at most 1048576 sectors.

*-w* _bits_
	Works in GF(2^_bits_), for 4, 8, 16 or 32 bits.

*-p* _prime_
	Works in the ring modulo 1 + x + ... + x^(_prime_-1), for a prime from 3 to 509.

*-a* _element_
	Builds the construction on this field element in place of 2.

*--coefficients* _A0_,_A1_,...
	Defines the code by _parity_ + _sectors_ invertible elements. Write them in decimal, with bit k
	standing for x^k. Check k multiplies sector c by Ak^c, where c = _disks_ \* row + disk. The
	first _parity_ checks hold for each row and the others for the stripe. In the ring, *matrix*
	prints only powers of x.

*--tries* _count_
	Sets how many sets of coefficients *search* draws. The default is 1000.

*--seed* _number_
	Seeds the search, so that the same seed gives the same result. The default is 1.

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
	The command line was wrong, the job was refused, or a failure left it with no answer.

# EXAMPLES

```
sdfs-code matrix -n 5 -m 1 -r 3 -w 4
sdfs-code verify -n 5 -m 2 -r 51 -w 8
sdfs-code search -n 6 -m 1 -s 3 -r 8 -w 16 --seed 7
```

# SEE ALSO

*sdfs*(1)

Mario Blaum and James S. Plank, "Construction of two SD Codes".
