# The object table: names, directories, attributes and the data of named objects.

add_library(nvh_objtable OBJECT
    atomic.c attach.c attributes.c backing.c checks.c commit.c data.c edit.c entries.c format.c
    index.c journal.c lifetime.c links.c list.c live.c lookup.c make.c mapping.c names.c packed.c
    page_set.c pins.c protect.c protection.c resize.c seal.c stage.c status.c steps.c table.c tidy.c
    window.c words.c)
