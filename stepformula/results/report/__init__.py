"""The table of a model for a paper, which `report()` returns.

An *effect* is one line of that table: a slope, or one level of a factor against the reference.

build        from a fit, or an average of fits, to a `Report`; start here
effects      which effects a term has, and how each combines a fit's coefficients
estimates    their estimates, intervals and p-values
term_tests   one p-value for each whole term, and the models of one term each
counts       the rows and events behind each effect
names        terms and levels under the names that they have in the data
table        all of those in one DataFrame
variances    the variances of a mixed model's random effects
notes        the sentences below the table
results      the public class `Report`
layout       its numbers as lines of text, which every format shares
markup       those lines as HTML, Markdown and LaTeX
office       the files for Word and Excel
"""
