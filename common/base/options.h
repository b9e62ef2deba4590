/*
 * The command-line option parser of all three programs. Each describes its options in a table, and
 * prints its help from the same table.
 *
 * It takes "--name VALUE", "--name=VALUE", "-x VALUE" and "-xVALUE". Options and operands may be mixed,
 * and every word after "--" is an operand. It keeps no global state, and does not change argv.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Parses `text` into `field`. Returns 0, or a negative errno with *why. */
typedef int option_setter(void *field, const char *text, char **why);

/* One row of a table. A table ends in a zeroed row. */
struct option_spec {
	const char *name;  /* without dashes; "" if there is only a letter */
	const char *value; /* what help calls the value, such as "SIZE"; NULL if the option takes none */
	const char *help;

	/* For option_store. */
	option_setter *set;
	size_t offset;	    /* of the field in the program's struct of settings */
	const char *wanted; /* if set, a bad value gives "--NAME takes WANTED", not the setter's message */

	/* For the program's own checks. */
	unsigned commands; /* a mask of the commands that take the option */
	bool required;

	char letter; /* the short spelling, or 0 */
};

/* The caller sets the first four members, and zeroes the rest. */
struct option_reader {
	char *const *next;			 /* the words that are left, ending in NULL */
	const struct option_spec *global;	 /* options that go with every table, or NULL */
	bool abbreviations;			 /* take an unambiguous prefix for a long name */
	const char *(*redact)(const char *word); /* hides secrets in error messages, or NULL */

	bool only_operands;		  /* "--" has been read */
	const struct option_spec *option; /* the option just read, or NULL for an operand */
	char *value;			  /* its value or NULL, or the operand; points into argv */
};

/*
 * Reads one option or operand. `table` may be NULL, and may differ from call to call. Returns 1, 0 at
 * the end, or -EINVAL with *why.
 */
int option_next(struct option_reader *reader, const struct option_spec *table, char **why);

/* The row that `word` spells out in full ("--keep", "--keep=both", "-f"), or NULL. */
const struct option_spec *option_find(const struct option_spec *table, const char *word);

/* Runs the setter of the option just read on its field of `settings`. Fails with *why. */
int option_store(const struct option_reader *reader, void *settings, char **why);

option_setter option_set_true; /* a bool */
option_setter option_set_text; /* a char * that the settings own; refuses "" */

/* For setters: parses a decimal number from `min` to `max`. */
int option_parse_number(unsigned *field, const char *text, unsigned min, unsigned max, char **why);
