"""What commands write and print: tables, figures and animations."""
