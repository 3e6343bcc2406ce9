"""`make trust`: is a result that exits 0 within its error estimate, on seeded random specs?"""
