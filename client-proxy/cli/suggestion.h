/* Guesses which command a mistyped one was meant to be. */
#pragma once

/*
 * `words` are the command's words that were understood, and `typed` is the next one. Returns a phrase for
 * the end of a message: " (did you mean 'role add'?)", or "". The caller frees it.
 */
char *suggest_command(const char *words, const char *typed);
