cmake_minimum_required(VERSION 3.13)
project(heat LANGUAGES C Fortran)

find_package(MPI REQUIRED)
find_package(checkpointd REQUIRED)

add_executable(heat heat.c)
target_link_libraries(heat PRIVATE MPI::MPI_C checkpointd::checkpointd)

add_executable(rod rod.f90)
target_link_libraries(rod PRIVATE MPI::MPI_Fortran checkpointd::fortran)
